"""The names of the job's files. Imports nothing, so that a broken installation still leaves a marker."""

PARTICLES = "particles.star"
ALIGNED, ALIGNED_TO = "aligned.star", "aligned_{}.star"
EXTRACTED, STACKS, UNUSED_STACKS = "extracted.star", "Stacks", "unused_stacks.txt"
SCORED = "scored.star"
COORDINATES = "coords_suffix_racer.star"
COORDINATES_LIST = "autopick.star"
MICROGRAPHS = "micrographs.star"
SCORES = "scores.star"
REJECTED = "rejected.star"
SUMMARY = "summary.star"
YIELDS = "yields.star"
CLASSES = "classes.mrcs"
CLASSES_TABLE = "classes.star"
REPORT = "logfile.pdf"
VERDICT = "verdict.txt"
NODES = "RELION_OUTPUT_NODES.star"
VIEWS = "views.star"
INITIAL_MODELS = ("initial_model.mrc", "initial_model_2.mrc")
FOR_EXTRACTION, FOR_MOVING = "for_extraction.star", "boxes_of_{}_racer.star"
STATE = "racer_state"
UPLOADS = "InputFiles"
"""Where the CCP-EM pipeliner copies an input from outside the project."""

OUTPUTS = (
    *(NODES, PARTICLES, COORDINATES, COORDINATES_LIST, MICROGRAPHS),
    *(SCORES, REJECTED, SUMMARY, CLASSES, CLASSES_TABLE, VERDICT, REPORT),
    *(VIEWS, *INITIAL_MODELS, FOR_EXTRACTION),
)
"""Those with fixed names that every release may have written."""
