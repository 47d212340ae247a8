"""The store format, its versions and the Zarr codecs."""
