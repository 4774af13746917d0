libdir = get_option('prefix') / get_option('libdir')

# Outside /usr the loader would not find the library without LD_LIBRARY_PATH or ldconfig.
# It is a variable, so that a user can leave it out.
run_path = get_option('prefix') == '/usr' ? [] : ['runpath=-Wl,-rpath,${libdir}']

pkgconfig = import('pkgconfig')

compiler_dir = {
  'installed': 'compilerdir=${pc_sysrootdir}${libdir}' / compiler_subdir,
  'uninstalled': 'compilerdir=' + compiler_build_dir,
}

pkgconfig.generate(
  polder_shared,
  description: 'Goroutines, channels and memory regions for C',
  variables: [compiler_dir['installed']] + run_path,
  uninstalled_variables: [compiler_dir['uninstalled']] + run_path,
  extra_cflags: any_compiler_args + gcc_args.format('${compilerdir}').split(';'),
  libraries: [threads_dep, unwind_index_arg, run_path.length() == 0 ? [] : '${runpath}'],
  # The spec file takes the run path out of a static PIE.
  libraries_private: gcc_args.format('${compilerdir}').split(';'),
)

# Apart from `polder`, because a clang that cannot load the plugin stops with an error.
pkgconfig.generate(
  name: 'polder-clang',
  description: 'Polder, with the flags that only clang takes',
  requires: 'polder',
  variables: compiler_dir['installed'],
  uninstalled_variables: compiler_dir['uninstalled'],
  extra_cflags: clang_args.format('${compilerdir}').split(';'),
  libraries: clang_link_args.format('${compilerdir}').split(';'),
)

# Written by hand, so that building Polder does not need CMake.
cmake_compiler_dir = '${_polder_libdir}' / compiler_subdir
foreach name : ['polder-config.cmake', 'polder-config-version.cmake']
  configure_file(
    input: name + '.in',
    output: name,
    configuration: {
      'VERSION': meson.project_version(),
      'LIBDIR': libdir,
      'INCLUDEDIR': get_option('prefix') / get_option('includedir'),
      'ANY_COMPILER_ARGS': ';'.join(any_compiler_args),
      'UNWIND_INDEX_ARG': unwind_index_arg,
      'URCU_LIBRARY': urcu_dep.name() == 'liburcu' ? 'urcu' : 'urcu-memb',
      'GCC_ARGS': gcc_args.format(cmake_compiler_dir),
      'CLANG_ARGS': clang_args.format(cmake_compiler_dir),
      'CLANG_LINK_ARGS': clang_link_args.format(cmake_compiler_dir),
      'OLDEST_LLVM': oldest_llvm,
      'NEWEST_LLVM': newest_llvm,
    },
    format: 'cmake@',
    install_dir: get_option('libdir') / 'cmake' / 'polder',
  )
endforeach
