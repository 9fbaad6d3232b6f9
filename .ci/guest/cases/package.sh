# The Debian package, which .ci/kernels builds for x86-64 alone.

# shellcheck source=/dev/null
. /payload/guest/cases/server.sh

case_the_package_is_installed_upgraded_and_removed() {
  # The earlier version is this one under a lower number, with a file that the upgrade must take away.
  dpkg-deb --raw-extract /payload/mls-run.deb "$OUTSIDE/earlier"
  sed -i 's/^Version: .*/Version: 0~earlier/' "$OUTSIDE/earlier/DEBIAN/control"
  touch "$OUTSIDE/earlier/usr/share/mls-run/obsolete"
  dpkg-deb -Znone --build "$OUTSIDE/earlier" >/dev/null
  dpkg --install "$OUTSIDE/earlier.deb" >/dev/null 2>&1
  set_up_server
  through_sudo 3 'echo my words >note'
  install_commands
  equal "$(dpkg-query --show --showformat '${Version} ${db:Status-Status}' mls-run)" \
    "$(dpkg-deb --field /payload/mls-run.deb Version) installed"
  [ ! -e /usr/share/mls-run/obsolete ]
  equal "$(through_sudo 3 'cat note') $(shown note evidence)" 'my words authored'
  dpkg --purge mls-run >/dev/null
  equal "$(find /usr/bin /usr/share/{man,doc,mls-run} -name 'mls*' -o -name 'odef*' 2>/dev/null || true)" ''
  # The tree keeps its labels, and stays closed.
  equal "$(getfattr --only-values -n trusted.mls.label note)" 3
  fails_saying 'Permission denied' login cat /srv/mls/note
}
