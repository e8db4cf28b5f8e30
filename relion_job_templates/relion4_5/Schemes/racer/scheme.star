
# version 30001

data_scheme_general

_rlnSchemeName Schemes/racer/
_rlnSchemeCurrentNodeName WAIT


# version 30001

data_scheme_floats

loop_
_rlnSchemeFloatVariableName #1
_rlnSchemeFloatVariableValue #2
_rlnSchemeFloatVariableResetValue #3
diameter      180  180
box_size      256  256
min_particles 2000 2000
wait_sec      180  180
centred       0    0
first_row     0    0


# version 30001

data_scheme_bools

loop_
_rlnSchemeBooleanVariableName #1
_rlnSchemeBooleanVariableValue #2
_rlnSchemeBooleanVariableResetValue #3
keep_going   1 1
has_picks    0 0
has_enough   0 0
is_last_pass 0 0


# version 30001

data_scheme_strings

loop_
_rlnSchemeStringVariableName #1
_rlnSchemeStringVariableValue #2
_rlnSchemeStringVariableResetValue #3
micrographs CtfFind/job003/micrographs_ctf.star                           CtfFind/job003/micrographs_ctf.star
picks       AutoPick/job004/autopick.star                                 AutoPick/job004/autopick.star
count_at    Schemes/racer/centre/summary.star,centred,rlnGroupNrParticles Schemes/racer/centre/summary.star,centred,rlnGroupNrParticles


# version 30001

data_scheme_operators

loop_
_rlnSchemeOperatorName #1
_rlnSchemeOperatorType #2
_rlnSchemeOperatorOutput #3
_rlnSchemeOperatorInput1 #4
_rlnSchemeOperatorInput2 #5
WAIT      wait             undefined    wait_sec   undefined
HAS_PICKS bool=file_exists has_picks    picks      undefined
COUNT     float=read_star  centred      count_at   first_row
ENOUGH    bool=ge          has_enough   centred    min_particles
EXIT      exit             undefined    undefined  undefined
AGAIN     bool=not         is_last_pass keep_going undefined


# version 30001

data_scheme_jobs

loop_
_rlnSchemeJobNameOriginal #1
_rlnSchemeJobName #2
_rlnSchemeJobMode #3
_rlnSchemeJobHasStarted #4
centre  centre  continue 0
extract extract continue 0


# version 30001

data_scheme_edges

loop_
_rlnSchemeEdgeInputNodeName #1
_rlnSchemeEdgeOutputNodeName #2
_rlnSchemeEdgeIsFork #3
_rlnSchemeEdgeOutputNodeNameIfTrue #4
_rlnSchemeEdgeBooleanVariable #5
WAIT      HAS_PICKS 0 undefined undefined
HAS_PICKS AGAIN     1 centre    has_picks
centre    COUNT     0 undefined undefined
COUNT     ENOUGH    0 undefined undefined
ENOUGH    AGAIN     1 extract   has_enough
extract   AGAIN     0 undefined undefined
AGAIN     WAIT      1 EXIT      is_last_pass

