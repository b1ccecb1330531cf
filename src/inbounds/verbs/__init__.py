"""The public functions, one file each. They read their arguments in one way, and hand the work on."""
