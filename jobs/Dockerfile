# The image of jobs/rayjob.yaml. From the top of the repository:
#     docker build --file jobs/Dockerfile --tag ats-ray:0.1.0 .
# On Linux, torch's wheel brings its own CUDA libraries, so one image serves the GPU and the CPU nodes.
FROM python:3.11-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install --yes --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/ats-ray
COPY pyproject.toml constraints.txt MANIFEST.in README.md LICENSE ./
COPY ats_ray ats_ray
COPY actors actors
RUN pip install --no-cache-dir --constraint constraints.txt .
COPY jobs jobs

RUN useradd --create-home --uid 1000 ray
USER 1000
WORKDIR /home/ray
