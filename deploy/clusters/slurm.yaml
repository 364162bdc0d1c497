# Up to 256 workers, as jobs of 8. A job that is pre-empted or runs out of time is replaced.
kind: slurm
workers: {minimum: 8, maximum: 256}
workers_per_job: 8
memory: 2GB
interface: ib0
tls: true
options:
  queue: compute
  walltime: "01:00:00"
  log_directory: plfe-logs
  shared_temp_directory: "~"
