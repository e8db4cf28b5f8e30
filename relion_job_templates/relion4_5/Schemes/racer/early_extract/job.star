
# version 30001

data_job

_rlnJobTypeLabel relion.extract
_rlnJobIsContinue 0
_rlnJobIsTomo 0


# version 30001

data_joboptions_values

loop_
_rlnJobOptionVariable #1
_rlnJobOptionValue #2
star_mics                      Schemes/racer/centre/micrographs.star
coords_suffix                  Schemes/racer/centre/autopick.star
extract_size                   $$box
do_rescale                     Yes
rescale                        $$small_box
do_invert                      $$invert
do_norm                        Yes
bg_diameter                    -1
white_dust                     -1
black_dust                     -1
do_reextract                   No
fndata_reextract               ""
do_reset_offsets               No
do_recenter                    No
recenter_x                     0
recenter_y                     0
recenter_z                     0
do_extract_helix               No
do_extract_helical_tubes       Yes
do_cut_into_segments           Yes
helical_bimodal_angular_priors Yes
helical_nr_asu                 1
helical_rise                   1
helical_tube_outer_diameter    200
do_float16                     Yes
do_fom_threshold               No
minimum_pick_fom               0
nr_mpi                         1
other_args                     ""
do_queue                       No
queuename                      gpu
qsub                           sbatch
qsubscript                     ""
min_dedicated                  1

