# `cluster=slurm` uses these. Your own file, `cluster=FILE`, needs only the keys that differ.
# Where your file is silent, a variable such as SBATCH_ACCOUNT comes before these.
partition: null
account: null
time: 60        # minutes a task, or Slurm's forms such as "4:00:00" and "1-12"
memory: null    # a task, such as 4G; by default 2G a core
cores: 1        # a task
throttle: null  # most tasks running at once
tasks: null     # how many to divide the work into; by default from its cost
setup: []       # shell lines run first, such as `module load python`
sbatch: {}      # any other sbatch option, such as {qos: long}
