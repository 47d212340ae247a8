# ERA5 on single levels, as netCDF from the Climate Data Store, in any number of files.
#     mgard-dask compress --config configs/era5.yaml
# Paths are relative to the folder that you run it in. Remove the variables that your files lack.
inputs: era5/*.nc
output: era5.zarr

abs_error:
  t2m: [1.0, 0.1, 0.01] # K, in three tiers
  u10: 0.05 # m/s
  v10: 0.05 # m/s
  msl: 5 # Pa
  tp: 1e-5 # m
exact:
  tp: [0] # Dry cells stay dry.
mean_error:
  msl: [coslat, 0.01] # The mass of the atmosphere, at every step.
