# shellcheck disable=SC2016 # Single quotes hold scripts and patterns.
# A server as docs/site.md sets it up, with real accounts and sudo, by a root who has every capability.

users() { echo 0; }

# guide HEADING: the commands under a heading of the guide, for the account `ann`.
guide() {
  sed -n "/^## $1/,/^## /p" /usr/share/doc/mls-run/docs/site.md | sed -n '/^ *```sh/,/^ *```$/p' |
    sed 's/^ *```.*//; s/USER/ann/g; s|/path/to/plans|/root/plans|'
}

# The guest has no init system.
systemctl() { :; }

install_commands() {
  if [ -e /payload/mls-run.deb ]; then
    dpkg --install /payload/mls-run.deb >/dev/null
  else
    install -D -t /usr/bin /payload/programs/*
    mkdir -p /usr/share/doc/mls-run
    cp -r /payload/docs /usr/share/doc/mls-run
  fi
}

# Leaves a site tree in /srv/mls, with plans/launch at 3, and makes it the current directory.
set_up_server() {
  PATH=/usr/sbin:/usr/bin
  [ -e /usr/bin/mls ] || install_commands
  rm -rf /srv/mls
  mkdir -p /root/plans /run/sshd
  echo TOPAZ >/root/plans/launch
  id ann >/dev/null 2>&1 || useradd --create-home --shell /bin/bash --password '*' ann
  [ -e /etc/ssh/ssh_host_ed25519_key ] || ssh-keygen -q -t ed25519 -N '' -f /etc/ssh/ssh_host_ed25519_key
  eval "$(guide 'Set up')" >/dev/null
  equal "$PWD $(shown plans/launch label)" '/srv/mls 3'
}

login() { (cd / && setpriv --reuid ann --regid ann --init-groups env HOME=/home/ann "$@"); }

# through_sudo LABEL SCRIPT
through_sudo() { login sudo -n mls-run --tree /srv/mls --level "$1" -- bash -e -c "$2"; }

case_the_guide_works() {
  set_up_server
  fails_saying 'Permission denied' login cat /srv/mls/plans/launch
  fails_saying 'Permission denied' through_sudo 2 'cat plans/launch'
  fails_saying clearance through_sudo 4 true
  through_sudo 3 'cp plans/launch copy; echo my words >note'
  eval "$(guide 'Demote a user')" >/dev/null
  [ -s /root/review.html ]
  fails_saying clearance through_sudo 3 true
  equal "$(through_sudo 2 'cat note')" 'my words'
  fails_saying 'Permission denied' through_sudo 2 'cat copy'
  mls verify >/dev/null
}

# sudo sets the core limit to 0, which a core_pattern that is a pipe ignores.
case_no_core_reaches_a_pipe() {
  set_up_server
  printf '#!/bin/sh\ncat >/run/core.part; mv /run/core.part /run/core\n' >/usr/local/bin/collect
  chmod +x /usr/local/bin/collect
  sysctl -q 'kernel.core_pattern=|/usr/local/bin/collect'
  local crash='x=$(</srv/mls/plans/launch) sh -c "kill -SEGV \$\$" || echo "status $?"'
  contains "$(ulimit -c 0 && through_sudo 3 "$crash" 2>&1)" 'status 139'
  contains "$(through_sudo 3 "ulimit -c 0; $crash" 2>&1)" 'status 139'
  equal "$(compgen -G '/run/core*' || true)" ''
  # Outside a session the same crash does reach the collector.
  (ulimit -c 0 && bash -c "$crash") >/dev/null 2>&1
  wait_for /run/core
  grep -q TOPAZ /run/core
  rm /run/core
  # An ordinary user cannot raise a hard limit of 0 to the 1 that stops a dump, and so gets no session.
  login mls init /home/ann/tree >/dev/null
  equal "$(login mls-run --tree /home/ann/tree --level 1 -- echo started)" started
  fails_saying 'core dump collector' login prlimit --core=0 mls-run --tree /home/ann/tree --level 1 -- true
}

case_a_hard_file_size_limit_does_not_stop_the_journal() {
  set_up_server
  local said
  # Debian's sudo lifts the limit through pam_limits, so root passes it on here, as another system's sudo would.
  said=$(SUDO_UID=$(id -u ann) prlimit --fsize=0 mls-run --tree /srv/mls --level 3 -- \
    bash -c 'cat plans/launch; ulimit -Hf' 2>&1)
  equal "$said" $'TOPAZ\n0'
  contains "$(jq -c 'select(.event.source)' .mls/journal.json)" plans/launch
  mls verify >/dev/null
}
