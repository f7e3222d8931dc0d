# The base needs a shell, and a python3 of 3.11 or later with its venv and ensurepip modules.
# An oracle can import what is installed in it.
ARG P2P_AGENT_BASE=python:3.12-slim
FROM ${P2P_AGENT_BASE}

# Still as the base's own user, who may have packages in their home.
RUN python3 -c "import sys, venv, ensurepip; sys.exit(sys.version_info < (3, 11))" \
 || { echo "P2P_AGENT_BASE needs python3, 3.11 or later, with venv and ensurepip" >&2; exit 1; } \
 && python3 -c "import site; print(site.USER_SITE if site.ENABLE_USER_SITE else '')" > /tmp/base.pth
USER 0:0
ENTRYPOINT []

# A base that has a virtual environment keeps it: a new one would not see its packages.
RUN own=$(python3 -c "import sys; print(sys.prefix if sys.prefix != sys.base_prefix else '')") \
 && mkdir -p /opt /work \
 && if [ -z "$own" ]; then python3 -m venv --system-site-packages /opt/p2p-venv; \
    elif [ ! -e /opt/p2p-venv ]; then ln -s "$own" /opt/p2p-venv && python3 -m ensurepip; fi \
 && mv /tmp/base.pth "$(/opt/p2p-venv/bin/python3 -c 'import site; print(site.getsitepackages()[0])')" \
 && echo "p2p:x:10001:10001::/work:/bin/sh" >> /etc/passwd \
 && echo "p2p:x:10001:" >> /etc/group \
 && chown 10001:10001 /work

# Under Compose, /own is a container's private volume, and the user's files are in /input.
ENV PATH=/opt/p2p-venv/bin:$PATH PYTHONUNBUFFERED=1 PIP_NO_CACHE_DIR=1 PIP_USER=0 \
    PIP_DISABLE_PIP_VERSION_CHECK=1 P2P_AGENT_CACHE=/own/cache P2P_AGENT_DATA=/input/known
WORKDIR /work

# The dependencies get a layer of their own, which outlives changes to the code.
COPY pyproject.toml /opt/p2p-source/
RUN python3 -c "import sys, tomllib; print(*tomllib.load(sys.stdin.buffer)['project']['dependencies'], sep='\n')" \
      < /opt/p2p-source/pyproject.toml > /opt/p2p-source/requirements.txt \
 && python3 -m pip install --quiet --requirement /opt/p2p-source/requirements.txt

COPY . /opt/p2p-source/
RUN touch /opt/p2p-source/README.md && python3 -m pip install --quiet --no-deps /opt/p2p-source
# Under Compose the root is read-only, and the user may have no entry in /etc/passwd. PyTorch asks
# for a user's name, and libraries keep their caches in the home.
ENV USER=p2p HOME=/tmp
USER 10001:10001
