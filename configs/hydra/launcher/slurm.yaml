# One Slurm job for each run of a sweep: o3dsp train --multirun hydra/launcher=slurm ...
defaults:
  - submitit_slurm

timeout_min: 120
cpus_per_task: 2
mem_gb: 8
partition: null
array_parallelism: 16
