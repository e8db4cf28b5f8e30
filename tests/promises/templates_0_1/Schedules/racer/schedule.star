
# version 30001

data_schedule_general

_rlnScheduleName Schedules/racer/
_rlnScheduleCurrentNodeName WAIT


# version 30001

data_schedule_floats

loop_
_rlnScheduleFloatVariableName #1
_rlnScheduleFloatVariableValue #2
_rlnScheduleFloatVariableResetValue #3
diameter      180  180
box_size      256  256
min_particles 2000 2000
wait_sec      180  180
centred       0    0
first_row     0    0


# version 30001

data_schedule_bools

loop_
_rlnScheduleBooleanVariableName #1
_rlnScheduleBooleanVariableValue #2
_rlnScheduleBooleanVariableResetValue #3
keep_going   1 1
has_picks    0 0
has_enough   0 0
is_last_pass 0 0


# version 30001

data_schedule_strings

loop_
_rlnScheduleStringVariableName #1
_rlnScheduleStringVariableValue #2
_rlnScheduleStringVariableResetValue #3
micrographs CtfFind/job003/micrographs_ctf.star                             CtfFind/job003/micrographs_ctf.star
picks       AutoPick/job004/coords_suffix_autopick.star                     AutoPick/job004/coords_suffix_autopick.star
count_at    Schedules/racer/centre/summary.star,centred,rlnGroupNrParticles Schedules/racer/centre/summary.star,centred,rlnGroupNrParticles


# version 30001

data_schedule_operators

loop_
_rlnScheduleOperatorName #1
_rlnScheduleOperatorType #2
_rlnScheduleOperatorOutput #3
_rlnScheduleOperatorInput1 #4
_rlnScheduleOperatorInput2 #5
WAIT      wait             undefined    wait_sec   undefined
HAS_PICKS bool=file_exists has_picks    picks      undefined
COUNT     float=read_star  centred      count_at   first_row
ENOUGH    bool=ge          has_enough   centred    min_particles
EXIT      exit             undefined    undefined  undefined
AGAIN     bool=not         is_last_pass keep_going undefined


# version 30001

data_schedule_jobs

loop_
_rlnScheduleJobNameOriginal #1
_rlnScheduleJobName #2
_rlnScheduleJobMode #3
_rlnScheduleJobHasStarted #4
centre  centre  continue 0
extract extract continue 0


# version 30001

data_schedule_edges

loop_
_rlnScheduleEdgeInputNodeName #1
_rlnScheduleEdgeOutputNodeName #2
_rlnScheduleEdgeIsFork #3
_rlnScheduleEdgeOutputNodeNameIfTrue #4
_rlnScheduleEdgeBooleanVariable #5
WAIT      HAS_PICKS 0 undefined undefined
HAS_PICKS AGAIN     1 centre    has_picks
centre    COUNT     0 undefined undefined
COUNT     ENOUGH    0 undefined undefined
ENOUGH    AGAIN     1 extract   has_enough
extract   AGAIN     0 undefined undefined
AGAIN     WAIT      1 EXIT      is_last_pass

