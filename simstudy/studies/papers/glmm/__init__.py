"""The GLMM coverage studies of Yang (2013), and their extensions."""
