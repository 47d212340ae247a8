# Workers from a PBS queue. It needs mgard-dask[jobqueue], and paths that the nodes share.
#     mgard-dask compress --config configs/pbs.yaml --dry-run     prints the job script
inputs: era5/*.nc
output: era5.zarr
range_rel_error: 1e-4

cluster:
  type: pbs
  jobs: 10
  # The rest goes to dask_jobqueue.PBSCluster, and describes one job.
  queue: regular
  account: my-project
  cores: 16
  processes: 4
  memory: 32GB
  resource_spec: select=1:ncpus=16:mem=32GB
  walltime: 04:00:00
  log_directory: logs
