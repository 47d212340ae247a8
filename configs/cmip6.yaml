# Monthly CMIP6 output of one model and experiment: a file for each variable and period, on one grid.
#     mgard-dask compress --config configs/cmip6.yaml
# Paths are relative to the folder that you run it in. Remove the variables that your files lack.
inputs:
  - cmip6/**/*_Amon_*.nc
output: cmip6.zarr

abs_error:
  tas: 0.02 # K
  psl: 2 # Pa
point_rel_error:
  pr: 1e-2 # Rain and humidity span many orders of magnitude.
  huss: 1e-3
mean_error:
  tas: [coslat, 1e-4] # The global mean temperature of every month.

projector: auto
