"""The kernels in Cython. Installing the package builds `kernels.pyx` if there is a C compiler."""
