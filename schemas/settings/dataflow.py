"""Where a Dataflow job runs."""

from pydantic import Field, field_validator

from modewatch.schemas.settings.section import Section


class DataflowSettings(Section):
    """For `run --runner dataflow`, which needs the first four."""

    project: str | None = Field(None, description="The Google Cloud project's id.")
    region: str | None = Field(None, description="Such as us-central1. Choose one near Kafka.")
    staging: str | None = Field(None, description="gs://BUCKET/FOLDER, for the job's graph.")
    container: str | None = Field(None, description="The image built from infra/Dockerfile.")
    job_name: str = Field("modewatch", description="An update finds the running job by this.")

    @field_validator("staging")
    @classmethod
    def _in_a_bucket(cls, path: str | None) -> str | None:
        if path is not None and not path.startswith("gs://"):
            raise ValueError("expected gs://BUCKET/FOLDER")
        return path and path.rstrip("/") + "/"
