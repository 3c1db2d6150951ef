# A program's own build. Name the folders of bsempi, ELPA and MPI in CMAKE_PREFIX_PATH.
cmake_minimum_required(VERSION 3.18)
project(host Fortran)

find_package(MPI REQUIRED)
find_package(bsempi REQUIRED)
find_library(ELPA elpa REQUIRED)
find_library(SCALAPACK scalapack REQUIRED)
find_path(ELPA_MODULES elpa.mod PATH_SUFFIXES elpa/modules REQUIRED)

foreach(numbers real complex)
  add_executable(${numbers} model.F90 by_elpa.F90 host.F90)
  set_target_properties(${numbers} PROPERTIES Fortran_MODULE_DIRECTORY ${numbers}_modules)
  target_compile_definitions(${numbers} PRIVATE NUMBERS=${numbers} IS_COMPLEX=$<STREQUAL:${numbers},complex>)
  target_include_directories(${numbers} PRIVATE ${ELPA_MODULES})
  target_link_libraries(${numbers} bsempi::fortran ${ELPA} ${SCALAPACK} MPI::MPI_Fortran)
endforeach()
