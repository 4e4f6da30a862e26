"""A COMTRADE record of phasors is read as series, and one of waveforms is refused."""
