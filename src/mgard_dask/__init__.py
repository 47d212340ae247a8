"""Error-bounded, progressive compression of climate arrays."""
