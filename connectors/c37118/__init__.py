"""This package handles IEEE C37.118 synchrophasor streams.

It holds the codec, a reader of captures, the links to devices, and a simulator.
"""
