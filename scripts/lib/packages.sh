# shellcheck shell=bash
# Sourced by the scripts, from the root of the checkout: installs packages and configures builds.

library_packages=(gcc libc6-dev meson ninja-build pkg-config liburcu-dev)
refresh=--reconfigure

as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "sudo is not installed; run this as root, then try again: $*" >&2
        return 1
    fi
}

is_installed() {
    local name=$1
    [[ $name == *:* ]] || name="$name:$(dpkg --print-architecture) $name:all"
    # shellcheck disable=SC2086
    [[ $(dpkg-query -W -f '${db:Status-Abbrev}' $name 2>/dev/null) == *ii* ]]
}

# need_packages NAME...: installs those of these Debian packages, and of the library's own, that
# are missing. Elsewhere it lists them and goes on. It keeps off standard input and output.
need_packages() {
    local all=("${library_packages[@]}" "$@") missing=() name
    if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu. Make sure that you have your distribution's" >&2
        echo "equivalents of: ${all[*]}" >&2
        return 0
    fi
    for name in "${all[@]}"; do
        is_installed "$name" || missing+=("$name")
    done
    [ ${#missing[@]} -gt 0 ] || return 0

    echo "Installing ${missing[*]}" >&2
    refresh=--wipe # Meson would remember that their headers were missing
    for name in "${missing[@]}"; do
        [[ $name != *:* ]] || as_root dpkg --add-architecture "${name#*:}"
    done
    local apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    # One unreachable source should not stop us: the install says whether it mattered.
    as_root "${apt[@]}" update </dev/null >&2 || echo "Some package lists are out of date." >&2
    as_root "${apt[@]}" install -y --no-install-recommends "${missing[@]}" </dev/null >&2
}

# configure DIR [OPTION...]: sets up a Meson build directory, or refreshes it so that it sees
# newly installed packages. Meson's report is shown only if it fails.
configure() {
    local directory=$1 again=() report
    [ ! -f "$directory/build.ninja" ] || again=("$refresh")
    if ! report=$(meson setup "${again[@]}" "$@" 2>&1); then
        echo "$report" >&2
        return 1
    fi
}

# unpack_sources NAME...: unpacks source packages here, from wherever apt gets this release, with
# lists of our own so that its settings stay as they are.
unpack_sources() {
    local release apt=(apt-get -qq -o "Dir::Etc::SourceList=$PWD/sources.list"
        -o Dir::Etc::SourceParts=- -o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD/cache")
    release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
    # shellcheck disable=SC2016
    apt-get indextargets --no-release-info --format 'deb-src $(REPO_URI) $(RELEASE) $(COMPONENT)' \
        "Release: $release" | sort -u >sources.list
    mkdir -p lists/partial cache
    "${apt[@]}" update
    "${apt[@]}" source --download-only "$@"
    for name in "$@"; do
        mkdir "$name"
        tar -xf "$name"_*.orig.tar.*[z2] -C "$name" --strip-components=1
    done
}
