# Workers from a SLURM queue. It needs mgard-dask[jobqueue], and paths that the nodes share.
#     mgard-dask compress --config configs/slurm.yaml --dry-run     prints the job script
inputs: era5/*.nc
output: era5.zarr
range_rel_error: 1e-4

cluster:
  type: slurm
  jobs: 10
  # The rest goes to dask_jobqueue.SLURMCluster, and describes one job.
  queue: compute
  account: my-project
  cores: 16
  processes: 4
  memory: 32GB
  walltime: 04:00:00
  log_directory: logs
