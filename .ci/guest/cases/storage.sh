# shellcheck disable=SC2016 # Single quotes hold scripts and patterns.
# `copy` evidence on file systems that share extents and have attributes of their own: XFS and Btrfs.

users() { echo 0 65534; }

# A tree with `low` at 1, which has a run of zeros and ends inside a block, `small` at 1 and `high` at 3.
set_up_files() {
  mls init >/dev/null
  { head -c 100000 /dev/urandom && head -c 200000 /dev/zero && head -c 1234 /dev/urandom; } >low
  echo few words >small
  echo TOPAZ >high
  mls label 1 low small >/dev/null
  mls label 3 high >/dev/null
}

# lowered: the names that odef lowers to 1 by what they hold, once the files are on the disk and out of the cache.
lowered() {
  sync -f .
  for file in *; do dd if="$file" iflag=nocache count=0 status=none; done
  odef journal.json 1 --proof-only | sed -n 's/ is downgraded according to 2ISL//p' | LC_ALL=C sort | xargs
}

case_each_way_to_copy_is_a_copy() {
  set_up_files
  session 3 'cp --reflink=always low reflink; cp --reflink=always small reflink-small
    cp --reflink=never --sparse=never low dense; cp --reflink=never --sparse=always low sparse
    cat low >cat; cat small >cat-small; cp --reflink=always high reflink-high'
  filefrag -v reflink | grep shared >/dev/null
  equal "$(shown reflink-high isl evidence)" '3 copy'
  equal "$(lowered)" 'cat cat-small dense reflink reflink-small sparse'
  session 1 'cmp low reflink'
  denied 1 'cat reflink-high'
}

case_a_reflink_needs_both_labels() {
  set_up_files
  only_at 3 1 'cp --reflink=always high copy'
  only_at 1 3 'cp --reflink=always low small'
  # FICLONERANGE, whose source is behind a pointer.
  local range='fcntl.ioctl(1, 0x4020940d, struct.pack("4q", 0, 0, 4096, 0))'
  python3 -c "import fcntl, struct; $range" <low >outside
  contains "$(outcome 3 "python3 -c 'import fcntl, struct; $range' <low >part")" 'not supported'
}

case_a_reflink_that_holds_more_is_no_copy() {
  set_up_files
  session 3 'read -r word <high
    for name in exact written hole past-the-end attribute; do cp --reflink=always low $name; done
    printf $word | dd of=written conv=notrunc status=none
    fallocate --punch-hole --offset 128K --length 64K hole
    fallocate --keep-size --offset 1M --length 64K past-the-end
    setfattr -n user.note -v $word attribute'
  cmp low hole
  equal "$(lowered)" exact
}

case_btrfs_attributes_are_content() {
  set_up_files
  # Btrfs checks only the start of the value. Other file systems have no such namespace.
  local hide='read -r word <high; cp low plain; cp low marked; setfattr -n btrfs.compression -v zlib$word marked'
  if [ "$(stat -f -c %T .)" != btrfs ]; then
    contains "$(outcome 3 "$hide")" 'not supported'
    return
  fi
  session 3 "$hide"
  equal "$(getfattr --only-values -n btrfs.compression marked)" zlibTOPAZ
  equal "$(lowered)" plain
  only_at 1 3 'setfattr -n btrfs.compression -v lzo low'
}

case_what_a_directory_hands_down_is_no_content() {
  if [ "$(stat -f -c %T .)" = btrfs ]; then
    setfattr -n btrfs.compression -v zstd .
  else
    xfs_io -c 'cowextsize 1m' .
  fi
  set_up_files
  session 3 'cp --reflink=always low reflink; cp --reflink=never --sparse=never low dense; cat small >cat'
  equal "$(lowered)" 'cat dense reflink'
}
