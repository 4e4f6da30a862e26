"""MATLAB, HDF5 and NumPy files hold named variables, from which tables are put together."""
