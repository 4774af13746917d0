# It comes with the command that preloads it.
has_preload = get_option('tools').disable_auto_if(meson.is_subproject()).allowed()
if not has_preload
  subdir_done()
endif

# A sanitizer has a malloc of its own. The rest is what the library knows of libc and of frames.
has_preload = (
  cpu == 'x86_64'
  and get_option('b_sanitize') == 'none'
  and cc.has_function('_dl_find_object', prefix: '#include <dlfcn.h>', args: '-D_GNU_SOURCE')
)
if not has_preload
  message('polder-malloc is left out: it needs x86-64, glibc 2.35 and no sanitizer')
  subdir_done()
endif

polder_malloc = shared_library(
  'polder-malloc',
  'allocator.c',
  'blocking.c',
  'collect.c',
  'ended_stacks.c',
  'interpose.c',
  'leaks.c',
  'malloc.c',
  'mappings.c',
  'mutator.c',
  'own_memory.c',
  'paths.c',
  'process.c',
  'reporter.c',
  'roots.c',
  'settings.c',
  'signals.c',
  'sites.c',
  'stop.c',
  'threads.c',
  c_args: [library_args, '-U_FORTIFY_SOURCE'],
  link_args: [
    '-Wl,-z,nodelete',
    '-Wl,-z,now',
    '-Wl,-Bsymbolic-functions',
    '-Wl,--exclude-libs,ALL',
    '-Wl,--version-script=' + meson.current_source_dir() / 'exports.map',
  ],
  link_depends: 'exports.map',
  dependencies: polder_internal_dep,
  gnu_symbol_visibility: 'hidden',
  version: meson.project_version(),
  soversion: 0,
  install: true,
)

# A program that only uses `new` names nothing in the library, and needs it all the same.
keep_malloc = '-Wl,--undefined=malloc,--push-state,--no-as-needed,-lpolder-malloc,--pop-state'
pkgconfig.generate(
  name: 'polder-malloc',
  description: 'A malloc that collects garbage, for unchanged programs',
  variables: ['mallocdir=${libdir}'] + run_path,
  uninstalled_variables: ['mallocdir=' + meson.current_build_dir(), 'runpath=-Wl,-rpath,${mallocdir}'],
  libraries: ['-L${mallocdir}', keep_malloc, run_path.length() == 0 ? [] : '${runpath}'],
)
