# Functions for working in a bare Debian 13 folder. To be sourced.

make_debian_folder() {
    if [ ! -f "$1/.bootstrapped" ]; then
        command -v debootstrap >/dev/null || { apt-get update -qq && apt-get install -qq debootstrap >/dev/null; }
        debootstrap --variant=minbase --include=ca-certificates trixie "$1" ${DEBIAN_MIRROR:-} >/dev/null
        touch "$1/.bootstrapped"
    fi
    # The folder reaches the network as its host does.
    cp -L /etc/resolv.conf /etc/hosts "$1/etc/"
    cp /etc/apt/apt.conf.d/99* "$1/etc/apt/apt.conf.d/" 2>/dev/null || true
    cp -r /usr/local/share/ca-certificates "$1/usr/local/share/" 2>/dev/null || true
    inside "$1" update-ca-certificates >/dev/null
    cp /etc/ssl/certs/ca-certificates.crt "$1/etc/ssl/certs/"
    inside "$1" apt-get update -qq
}

# The mounts live in a namespace of their own, and so vanish with the command.
inside() {
    unshare --mount bash -c 'mount --rbind /proc "$0/proc" && mount --rbind /dev "$0/dev" && mount --rbind /sys "$0/sys" &&
        exec chroot "$0" env -u PIP_FIND_LINKS -u PYTHON HOME=/root LANG=C.UTF-8 DEBIAN_FRONTEND=noninteractive \
            PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$@"' "$@"
}

copy_project() {
    mkdir -p "$2"
    find "$2" -mindepth 1 -maxdepth 1 ! -name .venv -exec rm -rf {} +
    git -C "$1" ls-files -z --cached --others --exclude-standard | tar -C "$1" --null --ignore-failed-read -T - -c | tar -C "$2" -x
}
