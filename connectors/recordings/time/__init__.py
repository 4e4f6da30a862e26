"""Time stamps are parsed, and placed on the frame grid."""
