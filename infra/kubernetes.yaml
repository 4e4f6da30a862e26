# A Flink session cluster for the Flink Kubernetes operator, and a Job that submits the monitor.
# Name your own image and storage class. See docs/deploy.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: modewatch-state}
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 10Gi}}
---
apiVersion: flink.apache.org/v1beta1
kind: FlinkDeployment
metadata: {name: modewatch}
spec:
  image: flink:1.20.3-java11
  flinkVersion: v1_20
  serviceAccount: flink
  flinkConfiguration:
    taskmanager.numberOfTaskSlots: "1"  # its slots would share one Python process
    taskmanager.memory.managed.fraction: "0.1"  # state is on the heap
    execution.checkpointing.dir: file:///state/checkpoints
    execution.checkpointing.savepoint-dir: file:///state/savepoints
    high-availability.type: kubernetes
    high-availability.storageDir: file:///state/recovery
  podTemplate:
    spec:
      securityContext: {fsGroup: 9999}  # Flink's
      containers:
        - name: flink-main-container
          volumeMounts: [{name: state, mountPath: /state}]
      volumes:
        - {name: state, persistentVolumeClaim: {claimName: modewatch-state}}
  jobManager:
    resource: {cpu: 1, memory: 2g}
  taskManager:
    resource: {cpu: 1, memory: 2g}
    podTemplate:
      spec:
        containers:
          - name: flink-main-container
          - name: workers
            image: modewatch:0.1.0
            args: [--worker_pool]
            securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false}
            resources: {requests: {cpu: "1", memory: 1Gi}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: modewatch-submit}
spec:
  backoffLimit: 0  # Flink restarts the job, even after the loss of a JobManager
  template:
    spec:
      restartPolicy: Never
      initContainers:
        # The operator is still making the cluster when this Job starts, and it has only one try.
        - name: await-flink
          image: flink:1.20.3-java11
          command: [bash, -c, "until (</dev/tcp/modewatch-rest/8081); do sleep 3; done"]
        - name: jobserver
          image: apache/beam_flink1.20_job_server:2.77.0
          args: ["--flink-master=modewatch-rest:8081"]
          restartPolicy: Always  # which makes it a sidecar
          startupProbe: {tcpSocket: {port: 8099}, periodSeconds: 3, failureThreshold: 40}
      containers:
        - name: job
          image: modewatch:0.1.0
          command: [modewatch]
          args:
            - run
            - --config=/etc/modewatch/modewatch.toml
            - --runner=flink
            - --parallelism=2
            - --job-endpoint=localhost:8099
            - --option=flink_master=modewatch-rest:8081
            - --option=environment_type=EXTERNAL
            - --option=environment_config=localhost:50000
            - --option=experiments=disable_logging_submission_environment
          securityContext: {runAsNonRoot: true, allowPrivilegeEscalation: false}
          volumeMounts: [{name: settings, mountPath: /etc/modewatch}]
      volumes:
        - {name: settings, configMap: {name: modewatch-settings}}
