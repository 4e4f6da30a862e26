"""The maths is plain functions on arrays. Nothing here knows of Beam or Kafka."""
