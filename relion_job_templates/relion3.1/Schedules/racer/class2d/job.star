
# version 30001

data_job

_rlnJobType 8
_rlnJobIsContinue 0


# version 30001

data_joboptions_values

loop_
_rlnJobOptionVariable #1
_rlnJobOptionValue #2
fn_img            Schedules/racer/centre/extracted.star
particle_diameter $$mask
nr_classes        $$classes
nr_iter           $$iterations
tau_fudge         2
do_ctf_correction Yes
do_zero_mask      Yes
psi_sampling      12
offset_range      $$offset_range
offset_step       1
use_gpu           No
gpu_ids           ""
nr_pool           30
nr_mpi            1
nr_threads        4
other_args        ""
do_queue          No
queuename         gpu
qsub              sbatch
qsubscript        ""
min_dedicated     1

