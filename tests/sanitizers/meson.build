sanitizer_tests = files('memory.c', 'verdict.c')
if tsan_checks_programs
  test_suites += {'races': files('edges.c', 'races.c', 'verdict.c')}
elif get_option('b_sanitize').contains('address')
  test_suites += {'memory_tools': sanitizer_tests}
elif get_option('b_sanitize') == 'none' and not meson.is_cross_build()
  valgrind = find_program('valgrind', required: false)
  if valgrind.found() and has_valgrind
    valgrind_log = meson.current_build_dir() / 'valgrind.log'
    test(
      'valgrind',
      valgrind,
      args: [
        '--quiet',
        '--log-file=' + valgrind_log,
        '--error-exitcode=9',
        '--fair-sched=yes',
        '--leak-check=full',
        '--show-leak-kinds=definite',
        '--errors-for-leak-kinds=definite',
        executable('test_valgrind', sanitizer_tests, dependencies: harness_dep),
      ],
      env: {'TEST_TOOL_LOG': valgrind_log},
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
        # The fast unwinder keeps to the thread's stack, and a leak with no backtrace is not shown.
        env: {'ASAN_OPTIONS': 'detect_stack_use_after_return=1:fast_unwind_on_malloc=0'},
        suite: 'release',
        timeout: 0,
      )
    endif
  endforeach
endif
