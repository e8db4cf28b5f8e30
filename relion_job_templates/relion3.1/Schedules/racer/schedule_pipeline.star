
# version 30001

data_pipeline_general

_rlnPipeLineJobCounter 6


# version 30001

data_pipeline_processes

loop_
_rlnPipeLineProcessName #1
_rlnPipeLineProcessAlias #2
_rlnPipeLineProcessType #3
_rlnPipeLineProcessStatus #4
Schedules/racer/centre/  None 99 1
Schedules/racer/extract/ None 5  1
Schedules/racer/early_extract/ None 5  1
Schedules/racer/class2d/ None 8  1
Schedules/racer/early_class2d/ None 8  1


# version 30001

data_pipeline_nodes

loop_
_rlnPipeLineNodeName #1
_rlnPipeLineNodeType #2
Schedules/racer/centre/micrographs.star         1
Schedules/racer/centre/coords_suffix_racer.star 2
Schedules/racer/extract/particles.star          3
Schedules/racer/early_extract/particles.star          3


# version 30001

data_pipeline_input_edges

loop_
_rlnPipeLineEdgeFromNode #1
_rlnPipeLineEdgeProcess #2
Schedules/racer/centre/micrographs.star         Schedules/racer/extract/
Schedules/racer/centre/micrographs.star         Schedules/racer/early_extract/
Schedules/racer/centre/coords_suffix_racer.star Schedules/racer/extract/
Schedules/racer/centre/coords_suffix_racer.star Schedules/racer/early_extract/
Schedules/racer/extract/particles.star          Schedules/racer/class2d/
Schedules/racer/early_extract/particles.star          Schedules/racer/early_class2d/


# version 30001

data_pipeline_output_edges

loop_
_rlnPipeLineEdgeProcess #1
_rlnPipeLineEdgeToNode #2
Schedules/racer/centre/  Schedules/racer/centre/micrographs.star
Schedules/racer/centre/  Schedules/racer/centre/coords_suffix_racer.star
Schedules/racer/extract/ Schedules/racer/extract/particles.star
Schedules/racer/early_extract/ Schedules/racer/early_extract/particles.star

