"""Where success is decided: the KKT residuals, the Judge, and the diagnosis of a failure."""
