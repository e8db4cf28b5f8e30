
# version 30001

data_job

_rlnJobType 99
_rlnJobIsContinue 0


# version 30001

data_joboptions_values

loop_
_rlnJobOptionVariable #1
_rlnJobOptionValue #2
fn_exe        relion-racer
in_mov        ""
in_mic        ""
in_part       Extract/job005/particles.star
in_coords     ""
in_3dref      ""
in_mask       ""
param1_label  ""
param1_value  ""
param2_label  ""
param2_value  ""
param3_label  ""
param3_value  ""
param4_label  ""
param4_value  ""
param5_label  ""
param5_value  ""
param6_label  ""
param6_value  ""
param7_label  ""
param7_value  ""
param8_label  ""
param8_value  ""
param9_label  ""
param9_value  ""
param10_label ""
param10_value ""
nr_threads    4
other_args    ""
do_queue      No
queuename     gpu
qsub          sbatch
qsubscript    ""
min_dedicated 1

