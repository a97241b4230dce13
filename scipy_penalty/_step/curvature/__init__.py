"""The model's Hessian: given, differenced or quasi-Newton."""
