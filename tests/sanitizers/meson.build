sanitizer_tests = files('memory.c', 'verdict.c')
if tsan_checks_programs
  test_suites += {'races': files('edges.c', 'races.c', 'verdict.c')}
elif get_option('b_sanitize').contains('address')
  test_suites += {'memory_tools': sanitizer_tests}
elif get_option('b_sanitize') == 'none' and not meson.is_cross_build()
  valgrind = find_program('valgrind', required: false)
  if valgrind.found() and cc.has_header('valgrind/memcheck.h')
    test(
      'valgrind',
      valgrind,
      args: [
        '--quiet',
        '--error-exitcode=9',
        '--fair-sched=yes',
        '--leak-check=full',
        '--show-leak-kinds=definite',
        '--errors-for-leak-kinds=definite',
        executable('test_valgrind', sanitizer_tests, dependencies: harness_dep),
      ],
      suite: 'release',
      timeout: 0,
    )
  endif

  # Programs with a sanitizer, on this library without.
  foreach sanitizer, sources : {'address': sanitizer_tests, 'thread': files('refusal.c')}
    flag = '-fsanitize=' + sanitizer
    if cc.links('int main(void) { return 0; }', args: flag, name: flag)
      test(
        'only_program_has_' + sanitizer + '_sanitizer',
        executable('test_only_' + sanitizer, sources, c_args: flag, link_args: flag, dependencies: harness_dep),
        env: {'ASAN_OPTIONS': 'detect_stack_use_after_return=1'},
        suite: 'release',
        timeout: 0,
      )
    endif
  endforeach
endif
