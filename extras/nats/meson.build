# It sees only Polder's public headers.
nats_includes = include_directories('include')

# Two targets, so that each links the core library of its own kind and no program gets both.
polder_nats_static = static_library(
  'polder-nats',
  files(
    'broker.c',
    'consume.c',
    'leases.c',
    'options.c',
    'outbox.c',
    'publish.c',
    'queue.c',
    'registry.c',
    'session.c',
  ),
  include_directories: [nats_includes, public_includes],
  dependencies: [polder_user_dep, nats_dep, threads_dep],
  gnu_symbol_visibility: 'hidden',
  pic: true,
  install: true,
)
polder_nats_shared = shared_library(
  'polder-nats',
  link_whole: polder_nats_static,
  include_directories: nats_includes,
  link_with: polder_shared,
  dependencies: [nats_dep, threads_dep],
  override_options: get_option('b_sanitize') == 'none' ? [] : ['b_lundef=false'],
  # nodelete: the thread that talks to a hung broker outlives its queue.
  link_args: ['-Wl,-z,nodelete', '-Wl,-z,now', own_link_args],
  version: meson.project_version(),
  soversion: 0,
  install: true,
  install_rpath: run_path.length() == 0 ? '' : '$ORIGIN',
)
install_headers('include/polder/nats.h', subdir: 'polder')

polder_nats_dep = declare_dependency(
  link_with: get_option('default_library') == 'static' ? polder_nats_static : polder_nats_shared,
  include_directories: nats_includes,
  dependencies: polder_dep,
)
meson.override_dependency('polder-nats', polder_nats_dep)

pkgconfig.generate(
  polder_nats_shared,
  description: 'Polder channels between processes, on NATS JetStream',
  requires: 'polder',
  requires_private: 'libnats',
)
