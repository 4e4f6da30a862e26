"""librdkafka's mock broker, with the switches for faults that Python's binding does not offer."""

import ctypes
from contextlib import contextmanager
from ctypes import c_char_p, c_int, c_int16, c_size_t, c_void_p

from confluent_kafka import cimpl

PRODUCE, FETCH = 0, 1  # the keys of Kafka's requests
_LIBRARY = ctypes.CDLL(cimpl.__file__)  # names are also sought in the librdkafka that it loaded


def _call(name, result, *arguments):
    function = _LIBRARY[f"rd_kafka_{name}"]
    function.restype = result
    return function(*arguments)


class FaultyBroker:
    def __init__(self, cluster):
        self._cluster = cluster
        self.bootstrap = _call("mock_cluster_bootstraps", c_char_p, cluster).decode()

    def refuse(self, request, code, times=10_000):
        """Answer that many requests of a kind with one of Kafka's error codes."""
        codes = (c_int * times)(*[code] * times)
        arguments = self._cluster, c_int16(request), c_size_t(times), codes
        _call("mock_push_request_errors_array", None, *arguments)

    def allow(self, request):
        _call("mock_clear_request_errors", None, self._cluster, c_int16(request))

    def stop(self, broker=1):
        _call("mock_broker_set_down", c_int, self._cluster, broker)

    def start(self, broker=1):
        _call("mock_broker_set_up", c_int, self._cluster, broker)

    def create_topic(self, topic, leaders):
        """Each partition has that broker as its leader."""
        _call("mock_topic_create", c_int, self._cluster, topic.encode(), len(leaders), 1)
        for partition, broker in enumerate(leaders):
            self.set_leader(topic, partition, broker)

    def set_leader(self, topic, partition, broker):
        _call("mock_partition_set_leader", c_int, self._cluster, topic.encode(), partition, broker)

    def delete_topic(self, topic):
        assert not _call("mock_topic_delete", c_int, self._cluster, topic.encode())


@contextmanager
def faulty_broker(brokers=1):
    config, fault = c_void_p(_call("conf_new", c_void_p)), ctypes.create_string_buffer(200)
    _call("conf_set", c_int, config, b"log_level", b"0", fault, c_size_t(len(fault)))
    owner = c_void_p(_call("new", c_void_p, 0, config, fault, c_size_t(len(fault))))
    cluster = c_void_p(_call("mock_cluster_new", c_void_p, owner, brokers))
    try:
        yield FaultyBroker(cluster)
    finally:
        _call("mock_cluster_destroy", None, cluster)
        _call("destroy", None, owner)
