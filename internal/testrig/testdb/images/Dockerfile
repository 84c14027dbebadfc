FROM onceward-test/base
ARG PACKAGE
RUN printf '#!/bin/sh\nexit 101\n' >/usr/sbin/policy-rc.d && chmod +x /usr/sbin/policy-rc.d \
	&& apt-get -qq update \
	&& DEBIAN_FRONTEND=noninteractive apt-get -qq install --no-install-recommends "$PACKAGE" \
	&& apt-get clean && rm -rf /var/lib/apt/lists/* /var/lib/mysql/* /var/lib/postgresql/*
ARG ENGINE
COPY $ENGINE-entrypoint /entrypoint
VOLUME /data
ENTRYPOINT ["/entrypoint"]
