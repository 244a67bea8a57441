function result = noma_solve(gain, varargin)
%NOMA_SOLVE  Certified power allocation for NOMA, by the Python package noma_opt.
%   RESULT = NOMA_SOLVE(GAIN) maximises the energy efficiency of the downlink.
%   GAIN(l, k, j) is |h w|^2 over the noise power, in 1/W, for user k of
%   cluster l and beam j. User 1 is the cluster's head. Further axes in
%   front are a batch of problems.
%
%   RESULT = NOMA_SOLVE(GAIN, NAME, VALUE, ...) sets further variables. A
%   struct can stand for any of the pairs, and may hold the gains too.
%
%     min_rate            floors in bit/s/Hz
%     max_cluster_power   caps in watts, or a text such as '24dBm'
%     circuit_power       in watts
%     objective           'ee', 'sum-rate', 'proportional-fair', 'max-min', ...
%     weights, power_budget, rate_cap, backhaul_cap, min_sinr
%     gap, time_limit     search until the optimum is proved to this share
%     network             'uplink', 'carriers' or 'rate-splitting'
%     decodes, owner      any other network, as cells of streams and of users
%     max_power           the caps of a network's transmitters
%     axes                the axes of GAIN, such as 'users,clusters,beams,batch'
%     gain_price          true, for the objective's derivative in each gain
%
%   Streams and users count from 1. The manual's page on MATLAB lists all
%   variables. RESULT is a struct with status, message, power, rate, value,
%   upper_bound, energy_efficiency and more. A problem that cannot be met is
%   no error: its status is 'infeasible', and its numbers are NaN.
%
%   Each call starts Python, so give a batch rather than calling in a loop.
%   The environment variable NOMA_OPT_PYTHON names the Python to use. Without
%   it, that is the one which this file was installed for.
%
%   Example:
%     r = noma_solve([1e4 1e3], 'min_rate', 2);
%     r = noma_solve([900 200 40], 'network', 'uplink', 'max_power', 0.2);

if nargin == 0
    error('noma_opt:input', 'Give the gains, as in noma_solve(gain, ''min_rate'', 2).');
elseif isstruct(gain)
    variables = named_values([{gain}, varargin]);
else
    variables = named_values([{'gain', gain}, varargin]);
end

folder = tempname();
[made, reason] = mkdir(folder);
if ~made
    error('noma_opt:files', 'Cannot make the temporary folder %s: %s', folder, reason);
end
tidy = onCleanup(@() remove_folder(folder));
problem_file = fullfile(folder, 'problem.mat');
result_file = fullfile(folder, 'result.mat');
error_file = fullfile(folder, 'errors.txt');

save(problem_file, '-v6', '-struct', 'variables');
words = [command_words(), {'solve', problem_file, '--save', result_file}];
quoted_words = cellfun(@quoted, words, 'UniformOutput', false);
[code, printed] = system(shell_line([strjoin(quoted_words, ' '), ' 2> ', quoted(error_file)]));
complaint = strrep(file_text(error_file), problem_file, 'this call');

% The exit code 1 says that no problem has an allocation, but Python also gives it if it cannot start.
BAD_INPUT = 2;
INTERNAL_ERROR = 3;
INTERRUPTED = 130;
if code <= 1 && exist(result_file, 'file')
    result = rmfield(load(result_file), {'format_version', 'format_types'});
elseif code == BAD_INPUT && ~isempty(regexp(complaint, '^Error: ', 'once', 'lineanchors'))
    error('noma_opt:input', '%s', regexprep(complaint, '^Error: ', '', 'once', 'lineanchors'));
elseif code == INTERNAL_ERROR
    error('noma_opt:internal', '%s', complaint);
elseif code == INTERRUPTED
    error('noma_opt:interrupted', 'Interrupted.');
else
    error('noma_opt:python', ['%s did not run noma_opt (exit code %d). Name the Python that has ', ...
        'the package, as in setenv(''NOMA_OPT_PYTHON'', ''/path/to/python'').\n%s'], ...
        words{1}, code, strtrim([printed, complaint]));
end
for number = 1:numel(result.notes)
    warning('noma_opt:note', '%s', result.notes{number});
end
end


function variables = named_values(given)
% The pairs of a name and a value, and the fields of structs, as one struct. A later one wins.
variables = struct();
place = 1;
while place <= numel(given)
    entry = plain(given{place}, 'A name');
    if isstruct(entry) && isscalar(entry)
        names = fieldnames(entry);
        values = struct2cell(entry);
        place = place + 1;
    elseif ~ischar(entry) || size(entry, 1) ~= 1
        error('noma_opt:input', 'After the gains come pairs of a name and a value, as in ''min_rate'', 2.');
    elseif place == numel(given)
        error('noma_opt:input', '''%s'' has no value. Give pairs, as in ''min_rate'', 2.', entry);
    else
        names = {strrep(entry, '-', '_')};
        values = given(place + 1);
        place = place + 2;
    end
    for number = 1:numel(names)
        if ~isvarname(names{number})
            error('noma_opt:input', '''%s'' is not the name of a variable, such as min_rate.', names{number});
        end
        variables.(names{number}) = plain(values{number}, names{number});
    end
end
end


function value = plain(value, name)
% The value in the types that every reader of MAT-files knows.
if isa(value, 'string')
    if isscalar(value)
        value = char(value);
    else
        value = cellstr(value);
    end
elseif iscell(value)
    value = cellfun(@(entry) plain(entry, name), value, 'UniformOutput', false);
elseif isnumeric(value) || islogical(value)
    if isa(value, 'gpuArray')
        value = gather(value);
    end
    value = full(double(value));
elseif ~ischar(value) && ~isstruct(value)
    error('noma_opt:input', '%s is a %s, but must be numbers, a text or a cell array.', name, class(value));
end
end


function words = command_words()
% With -P, no file in the current folder can take the place of a Python module.
python = getenv('NOMA_OPT_PYTHON');
if isempty(python)
    python = installed_python();
end
if isempty(python)
    words = {'noma-opt'};
else
    words = {python, '-P', '-X', 'utf8', '-m', 'noma_opt'};
end
end


function python = installed_python()
% That of the environment which holds this file, or of the .venv beside its sources; else empty.
python = '';
packages = fileparts(fileparts(fileparts(mfilename('fullpath'))));
[library, name] = fileparts(packages);
if ~strcmp(name, 'site-packages')
    candidates = {fullfile(packages, '.venv', 'bin', 'python'), ...
        fullfile(packages, '.venv', 'Scripts', 'python.exe')};
elseif ispc()  % ROOT\Lib\site-packages
    root = fileparts(library);
    candidates = {fullfile(root, 'Scripts', 'python.exe'), fullfile(root, 'python.exe')};
else  % ROOT/lib/python3.N/site-packages
    [lib, release, minor] = fileparts(library);
    candidates = {fullfile(fileparts(lib), 'bin', [release, minor])};
end
for number = 1:numel(candidates)
    if exist(candidates{number}, 'file')
        python = candidates{number};
        return
    end
end
end


function word = quoted(text)
% The text as one word, in which the shell expands nothing.
if ispc()
    % A path holds no double quote there. A percent sign is expanded even inside quotes.
    word = ['"', strrep(text, '%', '"^%"'), '"'];
else
    word = ['''', strrep(text, '''', '''\'''''), ''''];
end
end


function line = shell_line(line)
% MATLAB on Linux puts its own, older libraries first, and NumPy does not load with those.
if isunix() && ~ismac() && ~is_octave()
    folders = strsplit(getenv('LD_LIBRARY_PATH'), ':');
    folders = folders(~strncmp(folders, matlabroot(), numel(matlabroot())));
    line = ['env ', quoted(['LD_LIBRARY_PATH=', strjoin(folders, ':')]), ' ', line];
end
end


function text = file_text(file)
text = '';
handle = fopen(file, 'r');
if handle >= 0
    bytes = fread(handle, [1, Inf], 'uint8=>uint8');
    fclose(handle);
    if ~isempty(bytes)
        text = strtrim(native2unicode(bytes, 'UTF-8'));
    end
end
end


function remove_folder(folder)
if is_octave()
    confirm_recursive_rmdir(false, 'local');
end
[~, ~] = rmdir(folder, 's');
end


function answer = is_octave()
answer = exist('OCTAVE_VERSION', 'builtin') > 0;
end
