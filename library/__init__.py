"""modewatch finds oscillation modes in PMU data, measures their damping and raises alarms."""

from modewatch.old_names import install_old_names

install_old_names()
