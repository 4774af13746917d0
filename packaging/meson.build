libdir = get_option('prefix') / get_option('libdir')

# Outside /usr the loader would not find the library without LD_LIBRARY_PATH or ldconfig.
run_path = get_option('prefix') == '/usr' ? [] : ['-Wl,-rpath,${libdir}']

import('pkgconfig').generate(
  polder_shared,
  description: 'Goroutines, channels and memory regions for C',
  extra_cflags: polder_user_args,
  libraries: [threads_dep, run_path],
)

# Written by hand, so that building Polder does not need CMake.
foreach name : ['polder-config.cmake', 'polder-config-version.cmake']
  configure_file(
    input: name + '.in',
    output: name,
    configuration: {
      'VERSION': meson.project_version(),
      'LIBDIR': libdir,
      'INCLUDEDIR': get_option('prefix') / get_option('includedir'),
      'USER_ARGS': ';'.join(polder_user_args),
    },
    format: 'cmake@',
    install_dir: get_option('libdir') / 'cmake' / 'polder',
  )
endforeach
