"""Where success is decided: the certificate, what it measures, and the diagnosis of a failure."""
