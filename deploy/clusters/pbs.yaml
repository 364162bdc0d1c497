kind: pbs
workers: 64
workers_per_job: 16
memory: 2GB
interface: ib0
options:
  queue: main
  account: my-project
  walltime: "02:00:00"
  log_directory: plfe-logs
