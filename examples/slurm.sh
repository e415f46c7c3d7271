#!/bin/bash
#SBATCH --job-name=bispec
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=8
#SBATCH --cpus-per-task=4
#SBATCH --time=02:00:00
#SBATCH --requeue

# Submit it again after a time-out: --resume continues from slice.h5.checkpoint.
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK
srun bispec compute dbi --slice 3650 --step 10 --integrator adaptive \
    --integrator-option max_hours=10 --backend mpi -o slice.h5 --resume
