cmake_minimum_required(VERSION 3.14)
project(sqalloc_examples C)
add_compile_options(-Wall -Wextra -Werror)

find_package(sqalloc 0.1 REQUIRED)
find_package(SQLite3 REQUIRED)
add_executable(installed install.c)
target_link_libraries(installed sqalloc::sqalloc SQLite::SQLite3)

# Pass -DAMALGAMATION=<the folder with sqlite3.c> for this one.
if(AMALGAMATION)
  add_executable(replaced query.c ${sqalloc_SQLITE3_SOURCE})
  target_include_directories(replaced SYSTEM PRIVATE ${AMALGAMATION})
  target_link_libraries(replaced sqalloc::static)
endif()
