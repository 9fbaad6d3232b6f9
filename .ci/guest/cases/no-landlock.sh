# .ci/kernels boots a guest of its own for this file, whose lsm= list lacks Landlock.

users() { echo 0; }

case_doctor_gives_the_list_to_boot_with() {
  local wanted
  wanted="lsm=landlock,$(cat /sys/kernel/security/lsm)"
  fails_saying "missing  Landlock" mls doctor
  fails_saying "$wanted" mls doctor
  fails_saying "$wanted" mls-run --level 1 -- touch made
  [ ! -e made ]
}

# This comes last, since only a reboot undoes it.
case_yama_at_3() {
  sysctl -q kernel.yama.ptrace_scope=3
  fails_saying 'set kernel.yama.ptrace_scope=1 in /etc/sysctl.d, and reboot' mls doctor
}
