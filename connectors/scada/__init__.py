"""The point list is served to an EMS here, by DNP3 and IEC 60870-5-104."""
