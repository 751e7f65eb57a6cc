# One image for the scheduler, the workers and the job. From the repository's root:
#     docker build -f cluster/kubernetes/Dockerfile -t distdeim:0.3.0 .
FROM python:3.13-slim

COPY pyproject.toml hatch_build.py README.md LICENSE /src/
COPY distdeim /src/distdeim
# The compiler is needed only while the optional kernels are built.
RUN apt-get update && apt-get install -y --no-install-recommends gcc libc6-dev \
    && pip install --no-cache-dir "/src[s3,hdf5,netcdf,parquet,report]" \
    && apt-get purge -y --auto-remove gcc libc6-dev && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 distdeim

USER 1000
WORKDIR /home/distdeim
CMD ["distdeim", "--help"]
