"""`fedsp provision`: a kit for each party, and manifests that start them in containers.

`parties` says what each container runs and needs, and `manifests` renders that.
"""
