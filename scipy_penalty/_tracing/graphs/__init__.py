"""From a tape to CasADi's functions for values and derivatives, with kinks made smooth."""
