# The image for kuberay.yaml. From the root of the checkout:
#   docker build -f clusters/Dockerfile -t IMAGE . && docker push IMAGE
FROM rayproject/ray:2.61.0-py312
COPY --chown=ray pyproject.toml README.md /home/ray/checkout/
COPY --chown=ray distcomp /home/ray/checkout/distcomp
RUN pip install --no-cache-dir /home/ray/checkout
