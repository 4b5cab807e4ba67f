#!/bin/bash
#SBATCH --job-name=nlframe
#SBATCH --nodes=16
#SBATCH --ntasks-per-node=128
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@300
# SIGTERM five minutes before the end lets the nodes in flight finish and be saved. Submit the job again to resume.

# Load the MPI that mpi4py and petsc4py were built with, and activate your environment, here.
export OMP_NUM_THREADS=1
# Without --mpi, many Slurm set-ups start ranks that do not see each other. `srun --mpi=list` shows the choices.
srun --mpi=pmix python examples/cluster.py 1000 256 -pc_type gamg
