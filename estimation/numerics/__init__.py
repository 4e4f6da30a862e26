"""The numerics take arrays: signal conditioning, spectra, the EKF, its start and its error bars."""
