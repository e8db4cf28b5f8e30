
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
box_size      0   0
mask_diameter 0   0
small_box     64  64
classes       20  20
iterations    20  20
wait_sec      180 180
final         0   0
count         0   0
last_count    0   0
classified    0   0
next_count    0   0
box           0   0
mask          0   0
offset_range  0   0
least_range   3   3
zero          0   0
growth        2   2


# version 30001

data_schedule_bools

loop_
_rlnScheduleBooleanVariableName #1
_rlnScheduleBooleanVariableValue #2
_rlnScheduleBooleanVariableResetValue #3
keep_going   1 1
is_last_pass 0 0
has_stopped  0 0
is_final     0 0
answer       0 0


# version 30001

data_schedule_strings

loop_
_rlnScheduleStringVariableName #1
_rlnScheduleStringVariableValue #2
_rlnScheduleStringVariableResetValue #3
micrographs CtfFind/job003/micrographs_ctf.star                             CtfFind/job003/micrographs_ctf.star
picks       AutoPick/job004/coords_suffix_autopick.star                     AutoPick/job004/coords_suffix_autopick.star
diameter    auto                                                            auto
final_at    Schedules/racer/centre/summary.star,final,rlnGroupNrParticles   Schedules/racer/centre/summary.star,final,rlnGroupNrParticles
count_at    Schedules/racer/centre/summary.star,summary,rlnGroupNrParticles Schedules/racer/centre/summary.star,summary,rlnGroupNrParticles
box_at      Schedules/racer/centre/summary.star,summary,rlnImageSize        Schedules/racer/centre/summary.star,summary,rlnImageSize
mask_at     Schedules/racer/centre/summary.star,mask,rlnParticleDiameter    Schedules/racer/centre/summary.star,mask,rlnParticleDiameter
range_at    Schedules/racer/centre/summary.star,search,rlnOffsetRange       Schedules/racer/centre/summary.star,search,rlnOffsetRange


# version 30001

data_schedule_operators

loop_
_rlnScheduleOperatorName #1
_rlnScheduleOperatorType #2
_rlnScheduleOperatorOutput #3
_rlnScheduleOperatorInput1 #4
_rlnScheduleOperatorInput2 #5
WAIT        wait             undefined    wait_sec      undefined
IS_LAST     bool=not         is_last_pass keep_going    undefined
HAS_PICKS   bool=file_exists answer       picks         undefined
READ_COUNT  float=read_star  count        count_at      zero
READ_FINAL  float=read_star  final        final_at      zero
READ_MASK   float=read_star  mask         mask_at       zero
SAME_COUNT  bool=eq          has_stopped  count         last_count
HAS_STOPPED bool=or          has_stopped  has_stopped   is_last_pass
KEEP_COUNT  float=set        last_count   count         undefined
HAS_SIZE    bool=gt          answer       mask          zero
IS_FINAL    bool=gt          is_final     final         zero
IS_READY    bool=or          answer       is_final      has_stopped
READ_BOX    float=read_star  box          box_at        zero
HAS_BOX     bool=gt          answer       box_size      zero
TAKE_BOX    float=set        box          box_size      undefined
HAS_MASK    bool=gt          answer       mask_diameter zero
TAKE_MASK   float=set        mask         mask_diameter undefined
READ_RANGE  float=read_star  offset_range range_at      zero
TIMES_SMALL float=mult       offset_range offset_range  small_box
OVER_BOX    float=divide     offset_range offset_range  box
IS_WIDE     bool=gt          answer       offset_range  least_range
TAKE_LEAST  float=set        offset_range least_range   undefined
HAS_NEW     bool=gt          answer       count         classified
HAS_GROWN   bool=ge          answer       count         next_count
IS_DUE      bool=or          answer       answer        has_stopped
KEEP_DONE   float=set        classified   count         undefined
SET_NEXT    float=mult       next_count   count         growth
AGAIN       bool=not         is_last_pass keep_going    undefined
EXIT        exit             undefined    undefined     undefined


# version 30001

data_schedule_jobs

loop_
_rlnScheduleJobNameOriginal #1
_rlnScheduleJobName #2
_rlnScheduleJobMode #3
_rlnScheduleJobHasStarted #4
centre  centre  continue 0
class2d class2d new      0


# version 30001

data_schedule_edges

loop_
_rlnScheduleEdgeInputNodeName #1
_rlnScheduleEdgeOutputNodeName #2
_rlnScheduleEdgeIsFork #3
_rlnScheduleEdgeOutputNodeNameIfTrue #4
_rlnScheduleEdgeBooleanVariable #5
WAIT          IS_LAST       0 undefined undefined
IS_LAST       HAS_PICKS     0 undefined undefined
HAS_PICKS     AGAIN         1 centre    answer
centre        READ_COUNT    0 undefined undefined
READ_COUNT    READ_FINAL    0 undefined undefined
READ_FINAL    READ_MASK     0 undefined undefined
READ_MASK     SAME_COUNT    0 undefined undefined
SAME_COUNT    HAS_STOPPED   0 undefined undefined
HAS_STOPPED   KEEP_COUNT    0 undefined undefined
KEEP_COUNT    HAS_SIZE      0 undefined undefined
HAS_SIZE      AGAIN         1 IS_FINAL  answer
IS_FINAL      IS_READY      0 undefined undefined
IS_READY      AGAIN         1 READ_BOX  answer
READ_BOX      HAS_BOX       0 undefined undefined
HAS_BOX       HAS_MASK      1 TAKE_BOX  answer
TAKE_BOX      HAS_MASK      0 undefined undefined
HAS_MASK      READ_RANGE    1 TAKE_MASK answer
TAKE_MASK     READ_RANGE    0 undefined undefined
READ_RANGE    TIMES_SMALL   0 undefined undefined
TIMES_SMALL   OVER_BOX      0 undefined undefined
OVER_BOX      IS_WIDE       0 undefined undefined
IS_WIDE       TAKE_LEAST    1 HAS_NEW   answer
TAKE_LEAST    HAS_NEW       0 undefined undefined
HAS_NEW       AGAIN         1 HAS_GROWN answer
HAS_GROWN     IS_DUE        0 undefined undefined
IS_DUE        AGAIN         1 class2d   answer
class2d       KEEP_DONE     0 undefined undefined
KEEP_DONE     SET_NEXT      0 undefined undefined
SET_NEXT      AGAIN         0 undefined undefined
AGAIN         WAIT          1 EXIT      is_last_pass

