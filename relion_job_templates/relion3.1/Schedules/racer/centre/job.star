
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
in_part       ""
in_coords     ""
in_3dref      ""
in_mask       ""
param1_label  diameter
param1_value  $$diameter
param2_label  in_mics
param2_value  $$micrographs
param3_label  in_coords
param3_value  $$picks
param4_label  extract
param4_value  $$box_size
param5_label  rescale
param5_value  $$small_box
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

