"""Job types for the CCP-EM pipeliner and Doppio. Only the pipeliner imports this package, through its entry points."""
