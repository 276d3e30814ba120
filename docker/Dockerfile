# Build from the project's root: docker build -f docker/Dockerfile -t rtclean .
FROM python:3.12-slim
COPY pyproject.toml README.md LICENSE /source/
COPY rtclean /source/rtclean
RUN pip install --no-cache-dir /source
RUN useradd --create-home lab
USER lab
ENV NUMBA_CACHE_DIR=/home/lab/.numba
WORKDIR /data
ENTRYPOINT ["rtclean"]
CMD ["--help"]
