"""These errors are faults of a service. Unlike `InputError`, they say nothing against the data."""


class ServiceError(RuntimeError):
    """A service has failed. Commands print the message and exit with 1."""


class RegistryError(ServiceError):
    """The schema registry gave no usable answer. The same record may decode later."""


class DeliveryError(ServiceError):
    """Records did not reach the broker."""
